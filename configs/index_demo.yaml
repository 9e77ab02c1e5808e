# For the synthetic index in sample_data. Its last two years of closes are held out of the fit, so
# that the report shows how the dynamics forecast days that they have not seen.
history:
  fit_until: 2023-09-15
