"""The two algorithms of Cassel, Cohen and Koren (2022), in the paper's own symbols."""
