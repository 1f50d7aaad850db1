# A hierarchical model with crossed effects, on made-up data. `sample` finds its structure itself.
seed: 0
target:
  model: ratings.py:model
  data: ratings.csv
  args:
    rater: {dtype: category}
    wine: {dtype: category}
    num_raters: {count: rater}
    num_wines: {count: wine}
