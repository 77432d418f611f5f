"""The exact distribution at new sites, given the readings and one set of parameters."""
