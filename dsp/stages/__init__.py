"""The cleaning methods, each a module or a package. `registry` lists them."""
