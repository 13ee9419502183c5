"""Small helpers that every layer uses: pytrees, vector algebra, jaxprs and checks of options."""
