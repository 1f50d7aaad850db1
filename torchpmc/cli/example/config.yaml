# Paths are relative to this file. Override any key, as in --sample.ess 2e4.
seed: 0
target:
  model: model.py:by_farm
  data:
    file: harvest.csv
    missing: drop  # leave out the rows that have an empty or NA cell
  args:  # irrigated and tonnes are found by their names
    farm: {dtype: category}  # text becomes an index, and the summary shows the names
    num_farms: {count: farm}
    sown: {dtype: date, unit: weeks, origin: 2024-04-01}
