"""Messages about a query. No answer depends on them, and the modules that decide one never import them."""
