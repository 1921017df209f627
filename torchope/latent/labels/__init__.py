"""Labels as the second phase of a survey, which corrects the model however wrong it is."""
