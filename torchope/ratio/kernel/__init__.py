"""The ratio d in closed form, with d and h in kernel classes."""
