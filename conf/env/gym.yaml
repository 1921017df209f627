name: gym  # A Gymnasium task, with gusts that are not logged
trajectories: 1000  # How many are logged
horizon: 100  # The most steps in each
labeled: 0.0  # The share of rows that log their confounder
alpha: 1.0  # The chance, at each step, that the confounder is drawn afresh
task: CartPole-v1  # A registered task with discrete actions or one amount, such as Pendulum-v1
gains: null  # How a controller weighs each observed column (built in for CartPole, Acrobot and Pendulum)
kick: null  # What an average gust adds to the task's state (built in for those three)
confounding: 1.0  # The confounder's pull on the logged action, from 0 to 5
