"""Export to the Brain Imaging Data Structure (BIDS), through MNE-BIDS.

References
----------
Niso et al. (2018), MEG-BIDS, the brain imaging data structure extended to magnetoencephalography.
Scientific Data 5, 180110. doi:10.1038/sdata.2018.110

Appelhoff et al. (2019), MNE-BIDS: Organizing electrophysiological data into the BIDS format and
facilitating their analysis. Journal of Open Source Software 4, 1896. doi:10.21105/joss.01896
"""
