"""Closed forms and linear iterations for left matrix fractions."""
