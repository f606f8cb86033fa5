"""What the browser shows. All of it is made by `tag`, so names stay text, and all its addresses are relative."""
