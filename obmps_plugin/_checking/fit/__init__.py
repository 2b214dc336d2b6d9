"""`fit`: the parameters of an experiment that make its counts most likely."""
