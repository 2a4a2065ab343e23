"""A digital controller in the forms that hardware takes."""
