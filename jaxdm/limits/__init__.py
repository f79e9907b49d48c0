"""Upper limits on the rate, with one file or folder for each statistic."""
