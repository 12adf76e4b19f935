// The peer of the batch benchmark: the same joint problem, given to Ceres.
//
// Each node has a position, and in each round a clock offset and rate, which walks between rounds.
// The first node's clock is the reference. Jacobians are analytic.
//
// Input:  nodes rounds noise_m wander_ppb delay_m loss_m; a start position for each node; then for
//         each reception "round sender receiver tx rx", in time order. Every flight reads delay_m
//         long. loss_m is the scale of a Cauchy loss, or 0 for plain least squares.
// Output: the seconds in Solve, its iterations, and each node's position.

#include <ceres/ceres.h>

#include <Eigen/Dense>
#include <algorithm>
#include <array>
#include <chrono>
#include <cmath>
#include <cstdint>
#include <iomanip>
#include <iostream>
#include <vector>

namespace {

constexpr double kLight = 299702547.0;
constexpr double kMetresPerTick = kLight / 63.8976e9;

// Network time less local time, in metres, and its rate in metres a second.
using Clock = std::array<double, 2>;

struct Reception {
  size_t round = 0, sender = 0, receiver = 0;
  double tx_m = 0, rx_m = 0;
};

// (gain + offset_j + rate_j·dt − offset_i − |p_i − p_j|) / σ, with states taken at each node's tx.
class Flight : public ceres::SizedCostFunction<1, 3, 3, 2, 2> {
 public:
  Flight(double gain_m, double dt_s, double sigma_m)
      : gain_m_(gain_m), dt_s_(dt_s), weight_(1 / sigma_m) {}

  bool Evaluate(double const* const* x, double* residual, double** jacobians) const override {
    const Eigen::Vector3d span = Eigen::Vector3d(x[0]) - Eigen::Vector3d(x[1]);
    const double length_m = span.norm();
    residual[0] = weight_ * (gain_m_ + x[3][0] + x[3][1] * dt_s_ - x[2][0] - length_m);
    if (jacobians == nullptr) return true;
    if (jacobians[0] != nullptr) Eigen::Vector3d::Map(jacobians[0]) = -weight_ / length_m * span;
    if (jacobians[1] != nullptr) Eigen::Vector3d::Map(jacobians[1]) = weight_ / length_m * span;
    if (jacobians[2] != nullptr) Eigen::Vector2d::Map(jacobians[2]) = -weight_ * Eigen::Vector2d(1, 0);
    if (jacobians[3] != nullptr) Eigen::Vector2d::Map(jacobians[3]) = weight_ * Eigen::Vector2d(1, dt_s_);
    return true;
  }

 private:
  double gain_m_, dt_s_, weight_;
};

Eigen::Matrix2d Covariance(double dt_s, double wander) {
  return wander * wander * dt_s * Eigen::Matrix2d({{dt_s * dt_s / 3, dt_s / 2}, {dt_s / 2, 1}});
}

// The whitened step of an integrated random walk. `known` is the step of the starting clocks.
class Walk : public ceres::SizedCostFunction<2, 2, 2> {
 public:
  Walk(const Eigen::Vector2d& known, double dt_s, double wander)
      : known_(known),
        whiten_(Covariance(dt_s, wander).inverse().llt().matrixU()),
        advance_({{1, dt_s}, {0, 1}}) {}

  bool Evaluate(double const* const* x, double* residual, double** jacobians) const override {
    using Block = Eigen::Matrix<double, 2, 2, Eigen::RowMajor>;
    Eigen::Vector2d::Map(residual) =
        whiten_ * (known_ + Eigen::Vector2d(x[1]) - advance_ * Eigen::Vector2d(x[0]));
    if (jacobians == nullptr) return true;
    if (jacobians[0] != nullptr) Block::Map(jacobians[0]) = -whiten_ * advance_;
    if (jacobians[1] != nullptr) Block::Map(jacobians[1]) = whiten_;
    return true;
  }

 private:
  Eigen::Vector2d known_;
  Eigen::Matrix2d whiten_, advance_;
};

std::vector<Reception> ReadReceptions(size_t nodes, double delay_m) {
  std::vector<int64_t> last(nodes, -1), elapsed(nodes, 0);
  const auto unwrap = [&](size_t node, int64_t ticks) {
    constexpr int64_t kWrap = int64_t{1} << 40;
    if (last[node] >= 0) elapsed[node] += (ticks - last[node] + kWrap) % kWrap;
    last[node] = ticks;
    return static_cast<double>(elapsed[node]) * kMetresPerTick;
  };
  std::vector<Reception> receptions;
  Reception r;
  for (int64_t tx = 0, rx = 0; std::cin >> r.round >> r.sender >> r.receiver >> tx >> rx;) {
    r.tx_m = unwrap(r.sender, tx);
    r.rx_m = unwrap(r.receiver, rx) - delay_m;
    receptions.push_back(r);
  }
  return receptions;
}

// An early arrival implies too large an offset, so of two middle values this takes the lower.
double LowerMedian(std::vector<double>& values) {
  const auto middle = values.begin() + static_cast<std::ptrdiff_t>((values.size() - 1) / 2);
  std::nth_element(values.begin(), middle, values.end());
  return *middle;
}

}  // namespace

int main() {
  size_t nodes = 0, rounds = 0;
  double noise_m = 0, wander_ppb = 0, delay_m = 0, loss_m = 0;
  std::cin >> nodes >> rounds >> noise_m >> wander_ppb >> delay_m >> loss_m;
  std::vector<Eigen::Vector3d> points(nodes);
  for (auto& point : points) std::cin >> point.x() >> point.y() >> point.z();
  const std::vector<Reception> receptions = ReadReceptions(nodes, delay_m);
  const auto at = [&](size_t round, size_t node) { return round * nodes + node; };
  std::vector<double> sent_m(rounds * nodes);
  for (const auto& r : receptions) sent_m[at(r.round, r.sender)] = r.tx_m;

  // The start, which is not timed: offsets along a tree in each round, and rates from those.
  // With a loss, each offset is the median of all that the nodes already placed imply.
  std::vector<Clock> start(rounds * nodes, Clock{});
  for (int pass = 0; pass < 3; ++pass) {
    std::vector<bool> known(rounds * nodes);
    std::vector<std::vector<double>> implied(rounds * nodes);
    for (size_t round = 0; round < rounds; ++round) known[at(round, 0)] = true;
    for (const auto& r : receptions) {
      const size_t i = at(r.round, r.sender), j = at(r.round, r.receiver);
      if (!known[i] || r.receiver == 0 || (known[j] && loss_m == 0)) continue;
      const double arrival_m = r.tx_m + start[i][0] + (points[r.sender] - points[r.receiver]).norm();
      implied[j].push_back(arrival_m - r.rx_m - start[j][1] * (r.rx_m - sent_m[j]) / kLight);
      start[j][0] = LowerMedian(implied[j]);
      known[j] = true;
    }
    for (size_t k = 0; k < start.size(); ++k) {
      const size_t other = k < nodes ? k + nodes : k - nodes;
      start[k][1] = kLight * (start[k][0] - start[other][0]) / (sent_m[k] - sent_m[other]);
    }
  }

  // The unknowns are departures from that start, so that all are of like size.
  std::vector<Clock> clocks(rounds * nodes, Clock{});
  ceres::Problem problem;
  ceres::LossFunction* const loss = loss_m > 0 ? new ceres::CauchyLoss(loss_m / noise_m) : nullptr;
  for (const auto& r : receptions) {
    const size_t i = at(r.round, r.sender), j = at(r.round, r.receiver);
    const double dt_s = (r.rx_m - sent_m[j]) / kLight;
    const double gain_m = r.rx_m + start[j][0] + start[j][1] * dt_s - r.tx_m - start[i][0];
    problem.AddResidualBlock(new Flight(gain_m, dt_s, noise_m), loss, points[r.sender].data(),
                             points[r.receiver].data(), clocks[i].data(), clocks[j].data());
  }
  for (size_t k = 0; k < clocks.size(); ++k) {
    if (k % nodes == 0) {
      problem.SetParameterBlockConstant(clocks[k].data());
    } else if (k >= nodes) {
      const Clock &before = start[k - nodes], &after = start[k];
      const double dt_s = (sent_m[k] - sent_m[k - nodes]) / kLight;
      const Eigen::Vector2d known(after[0] - before[0] - before[1] * dt_s, after[1] - before[1]);
      // Against the reference, its own wander adds to each node's.
      problem.AddResidualBlock(new Walk(known, dt_s, std::sqrt(2.0) * 1e-9 * kLight * wander_ppb),
                               nullptr, clocks[k - nodes].data(), clocks[k].data());
    }
  }

  ceres::Solver::Options options;
  options.linear_solver_type = ceres::SPARSE_NORMAL_CHOLESKY;
  options.num_threads = 2;
  // The start is close, so it needs little damping, and takes half the steps that way.
  options.initial_trust_region_radius = 1e8;
  options.logging_type = ceres::SILENT;
  ceres::Solver::Summary summary;
  const auto began = std::chrono::steady_clock::now();
  ceres::Solve(options, &problem, &summary);
  const std::chrono::duration<double> took = std::chrono::steady_clock::now() - began;
  std::cout << std::setprecision(12) << took.count() << ' ' << summary.iterations.size() - 1 << '\n';
  for (const auto& point : points) std::cout << point.transpose() << '\n';
  return summary.IsSolutionUsable() ? 0 : 1;
}
