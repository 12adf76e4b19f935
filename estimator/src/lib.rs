//! Joint position and clock estimation, and rigidity analysis, for UWB networks.
