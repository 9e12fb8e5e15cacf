"""The steps of a traced function, which run again with other numbers."""
