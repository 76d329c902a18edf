"""What live and offline processing share: the configuration, and the steps around a chain."""
