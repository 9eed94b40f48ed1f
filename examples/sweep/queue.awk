# Simulates a queue with one server, and prints the mean wait as JSON. It knows nothing of Skein.
BEGIN {
  srand(seed)
  for (customer = 0; customer < customers; customer++) {
    service = -log(1 - rand())
    gap = -log(1 - rand()) / busy
    wait = wait + service > gap ? wait + service - gap : 0
    sum += wait
  }
  printf "{\"wait\": %.3f, \"theory\": %.3f}\n", sum / customers, busy / (1 - busy)
}
