"""The daemon as its clients see it: sockets, requests, status and Prometheus metrics."""
