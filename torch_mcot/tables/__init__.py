"""Reading tables of samples, as people and programs save them."""
