"""The paper's smooth game between the ratio d and the critic h."""
