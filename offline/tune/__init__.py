"""`opmd tune`: choosing a stage's setting from an evoked response."""
