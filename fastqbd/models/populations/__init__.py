"""Populations that branch, age or catch a disease, and the order in which lives end."""
