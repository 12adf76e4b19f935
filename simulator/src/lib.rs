//! Simulated UWB radios, clocks and faults with known truth.
