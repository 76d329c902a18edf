"""What a method is built on: `Stage`, its optional abilities, and its two common bases."""
