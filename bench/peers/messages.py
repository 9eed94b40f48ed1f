# mpi4py's side of the message benchmarks, measured as in ../messages.ts.
import json
import sys
import time

from mpi4py import MPI

world = MPI.COMM_WORLD
rank = world.Get_rank()
other = 1 - rank


def timed(rounds):
    count, spent = 4, 0
    while True:
        world.Barrier()
        start = time.perf_counter()
        rounds(count)
        seconds = world.bcast(time.perf_counter() - start)
        if spent > 0.5 and seconds > 0.2:
            return 1e6 * seconds / count
        spent += seconds
        if seconds < 0.25:
            count *= 2


def buffers(size):
    data = [bytearray(size), MPI.BYTE]

    def rounds(count):
        for _ in range(count):
            if rank == 0:
                world.Send(data, other)
            world.Recv(data, other)
            if rank == 1:
                world.Send(data, other)

    return rounds


def objects(count):
    for _ in range(count):
        if rank == 0:
            world.send({"step": 1, "name": "x"}, other)
        world.recv(source=other)
        if rank == 1:
            world.send({"step": 1, "name": "x"}, other)


measures = {
    "latency": lambda: timed(buffers(8)) / 2,
    "object": lambda: timed(objects) / 2,
}
results = {name: measures[name]() for name in sys.argv[1:] if name in measures}
if rank == 0:
    print(json.dumps(results))
