"""The peer of the walking benchmark: the same survey and smoothing, given to GTSAM.

Each range is a factor with a Cauchy loss, and the tag's positions are tied by a random walk.

Input:  "anchors rounds noise_m step_m"; a start "x y" for each anchor, and then for the tag in each
        round; then "round anchor m" for each range.
Output: the seconds in `optimize`, its iterations, and the tag's "x y" in each round.
"""

import sys
import time

import gtsam
import numpy as np

# In sigmas. It keeps 95 % of the efficiency of least squares on normal noise.
CAUCHY_SCALE = 2.385
# Priors this weak on the anchors fix the frame, and leave the shape to the ranges.
GAUGE_SIGMA_M = 10.0


def read_problem(
    lines: list[str],
) -> tuple[gtsam.NonlinearFactorGraph, gtsam.Values, range]:
    """The graph, the start, and the keys of the tag's positions, which follow the anchors'."""
    head = lines[0].split()
    anchors, points = int(head[0]), int(head[0]) + int(head[1])
    sigma = gtsam.noiseModel.Isotropic.Sigma
    cauchy = gtsam.noiseModel.mEstimator.Cauchy.Create(CAUCHY_SCALE)
    ranging = gtsam.noiseModel.Robust.Create(cauchy, sigma(1, float(head[2])))
    step, gauge = sigma(2, float(head[3])), sigma(2, GAUGE_SIGMA_M)

    graph, start = gtsam.NonlinearFactorGraph(), gtsam.Values()
    for key, line in enumerate(lines[1 : 1 + points]):
        point = np.array(line.split(), dtype=float)
        start.insert(key, point)
        if key < anchors:
            graph.add(gtsam.PriorFactorPoint2(key, point, gauge))
        elif key > anchors:
            graph.add(gtsam.BetweenFactorPoint2(key - 1, key, np.zeros(2), step))
    for line in lines[1 + points :]:
        number, anchor, metres = line.split()
        graph.add(
            gtsam.RangeFactor2(
                anchors + int(number), int(anchor), float(metres), ranging
            )
        )
    return graph, start, range(anchors, points)


def main() -> None:
    graph, start, path = read_problem(sys.stdin.readlines())
    optimizer = gtsam.LevenbergMarquardtOptimizer(graph, start)
    began = time.perf_counter()
    result = optimizer.optimize()
    print(time.perf_counter() - began, optimizer.iterations())
    for key in path:
        print(*result.atPoint2(key))


if __name__ == "__main__":
    main()
