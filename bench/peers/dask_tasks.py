# Empty tasks a second through Dask, with two worker processes.
import json
import time

from distributed import Client

if __name__ == "__main__":
    with Client(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as client:
        client.gather(client.map(abs, range(-200, 0)))
        start = time.perf_counter()
        count = len(client.gather(client.map(abs, range(1000))))
        print(json.dumps({"tasks": count / (time.perf_counter() - start)}))
