"""The policies that `improve` learns. Their files hold only names and numbers, and reading runs no code."""
