"""`dapctl web`: a live page of all loops. It is a client of their daemons, and a reader of their journals."""
