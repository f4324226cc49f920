"""Labels each batch that `release` asks for, and prints the time and a hash of the spikes.

It runs in a process of its own, with whichever version of the package is on the path.
"""

import hashlib
import sys
import time

import snntorchlite as snn


def main() -> None:
    batches = snn.mnist_sample()[0].split(int(sys.argv[1]))
    nets = {name: snn.load(name) for name in sys.argv[2:]}
    for line in sys.stdin:
        name, number = line.split()
        net, images = nets[name], batches[int(number)]
        start = time.perf_counter()
        net.predict(images)
        seconds = time.perf_counter() - start
        print(seconds, hashlib.sha256(net(images).contiguous().numpy()).hexdigest(), flush=True)


if __name__ == "__main__":
    main()
