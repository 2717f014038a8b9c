"""How XLA is made fast and accurate. All that depends on a version of jaxlib is here."""
