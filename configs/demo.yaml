# For sample_data/synthetic_chain.csv, whose spot and rate are known exactly. With the carry fixed,
# no rate can stand in for path dependence, and the network has to find the sensitivity that was
# planted in the quotes: -0.45 * tanh(10 * log(level / spot)).
market:
  carry: fixed
  rate: 0.037
