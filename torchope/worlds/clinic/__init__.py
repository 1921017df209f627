"""A clinic with a key for each way in which real logs depart from the paper's assumptions."""
