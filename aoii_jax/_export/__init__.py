"""How a rule is put in firmware: a C header, a Python module, or a filter for ESPHome."""
