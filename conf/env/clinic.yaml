name: clinic  # Stronger doses on bad days, with a key for each departure from the paper's assumptions
trajectories: 500  # How many are logged
horizon: 100  # The most steps in each
labeled: 0.0  # The share of rows that log their confounder
alpha: 1.0  # The chance, at each step, that the confounder is drawn afresh
confounding: 1.0  # The confounder's pull on the logged action, from 0 to 5
discharge: 0.0  # The chance that a step at severity 0 ends the stay
follows_state: 0.0  # How much likelier bad days are in sicker states, from 0 to 3
follows_dose: 0.0  # How much milder a stronger dose makes the next day, from 0 to 3
lasts: 0.0  # The chance that the confounder is kept for another step, up to 0.99
trait: false  # Keep the confounder for the whole trajectory
levels: 2  # The confounder's levels, from 2 to 8
confounders: 1  # 2 adds a yes-or-no complication, which every second proxy reads
graded: false  # A bell-shaped confounder on 21 grades, in place of levels
proxies: 2  # Noisy readings of the confounder, from 0 to 8
measured: false  # Log the proxies as numbers, and not as yes or no
reads_state: 0.0  # How much the proxies also rise with the state, from 0 to 3
sways: 0.0  # The first proxy's pull on the logged action, from 0 to 3
shared_error: 0.0  # The correlation of the proxies' errors, from 0 to 1
baseline: false  # Measure the last proxy once, and copy it to the trajectory's rows
bystander: 0.0  # How much the proxies read a second hidden cause, from 0 to 3
bystander_reward: 0.0  # How much that cause moves the reward, from 0 to 3
picked: 0.0  # How far labels go to the rows that look alarming, from 0 (at random) to 1
picked_by_rule: false  # Make labels 15 times as likely on rows with the strongest dose and a reward under 0.7
momentum: 0.0  # How much a rise in severity carries on, so that the state is not Markov, from 0 to 3
