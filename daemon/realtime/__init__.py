"""The running path of the samples: acquisition, the chains' threads and processes, publication."""
