"""Export to the Brain Imaging Data Structure (BIDS)."""
