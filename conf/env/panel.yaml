name: panel  # People at their visits, with a weak normal confounder and three noisy proxies
trajectories: 1000  # How many are logged
horizon: 20  # The most steps in each
labeled: 0.0  # The share of rows that log their confounder
alpha: 1.0  # Below 1, the confounder lasts as with lasts=0.95 × (1 − alpha)
confounding: 1.0  # The confounder's pull on the logged action, from 0 to 5
lasts: 0.0  # The confounder's correlation from one visit to the next
skewed: false  # Whether the confounder is lognormal
proxy_pays: 0.0  # The effect of proxy_1 itself on the reward
proxy_sways: 0.0  # The effect of proxy_2 itself on the action
lab_values: false  # Whether the proxies are a skewed amount, a count and a coarse score
delay: 0.0  # What a treatment goes on to pay at later visits, in all
blur: 0.0  # The noise with which the three changing state columns are read
habit: 0.0  # The pull of the last action on the next
