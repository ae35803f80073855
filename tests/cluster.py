"""A Ray cluster on loopback that takes orders as files in its working folder."""

import os
import time
from pathlib import Path

from campaigns._execution.ray import loopback_only


def add_node(name):
    os.environ["NODE"] = name
    return cluster.add_node(num_cpus=1, include_dashboard=False, object_store_memory=100 << 20, resources={name: 1})


def obey(order, action):
    while not Path(order).exists():
        time.sleep(0.05)
    result = action()
    Path(f"{order}.done").touch()
    return result


if __name__ == "__main__":
    with loopback_only():
        from ray.cluster_utils import Cluster

        cluster = Cluster()
        add_node("head")
        if "SECOND_ON_ORDER" in os.environ:
            Path("address").write_text(cluster.address)
            second = obey("add-second", lambda: add_node("second"))
        else:
            second = add_node("second")
            Path("address").write_text(cluster.address)
        obey("remove", lambda: (time.sleep(0.5), cluster.remove_node(second, allow_graceful=False)))
        obey("add", lambda: add_node("late"))
        obey("stop", cluster.shutdown)
