"""One module for each adapter. Each imports its library, so import only the one that is needed."""
