"""What all sources on the network share.

A `Peer` speaks one protocol, and gives `Chunk`s of samples. `NetworkDriver` connects it, times it
out, connects it again, and gives the samples their index.
"""
