//! What is wrong with the boards, their stamps, or the times that come with them.

use chronoloc_api::{Action, WarningCode};

use super::{Report, finding::Findings};
use crate::{
    observations::StampFault, params::SLEEPER_RESTARTS, site::Mobility, solution::Unplaced,
};

impl Report<'_> {
    pub(super) fn find_stamp_faults(&self, findings: &mut Findings) {
        let faults = [
            StampFault::Stuck,
            StampFault::Rounded,
            StampFault::ByteReversed,
            StampFault::LowBitsKept,
        ];
        for fault in faults {
            let Some(nodes) = self.nodes_where(|node| self.heard(node).stamp_fault == Some(fault))
            else {
                continue;
            };
            let names = self.names(&nodes);
            let message = match fault {
                StampFault::Stuck => format!(
                    "Stamps of {names} never change, or are zero, and were left out. Read the stamp's register after the radio has reported the frame."
                ),
                StampFault::Rounded => format!(
                    "The stamps of {names} were rounded by a 32-bit float, which loses up to hundreds of metres. Keep and print them as 64-bit integers."
                ),
                StampFault::ByteReversed => format!(
                    "The stamps of {names} have their bytes reversed, and were turned round. The radio gives the lowest byte first."
                ),
                StampFault::LowBitsKept => format!(
                    "The tx stamps of {names} keep the low 9 bits of a delayed send, which the radio ignores. They were cleared. Clear them in the firmware, and then add the antenna delay."
                ),
            };
            findings.add(
                WarningCode::BadStamps,
                Action::MendFirmware,
                &nodes,
                message,
            );
        }
        if let Some(nodes) =
            self.nodes_where(|node| self.is_recent(self.heard(node).last_duplicate_s))
        {
            let message = format!(
                "Two boards with different clocks answer as {}. Give each board its own id.",
                self.names(&nodes)
            );
            findings.add(
                WarningCode::DuplicateId,
                Action::MendFirmware,
                &nodes,
                message,
            );
        }
        self.find_time_faults(findings);
        self.find_wrong_width(findings);
    }

    fn find_time_faults(&self, findings: &mut Findings) {
        let observations = self.observations;
        let wrap_ms = 1e3 * observations.counter.wrap_s();
        let disagree = self
            .solution
            .placements
            .iter()
            .any(|own| own.place == Err(Unplaced::ClocksDisagree));
        let is_unfit = disagree || 3 * observations.tally.gated > observations.tally.used.max(30);
        if is_unfit && observations.is_undated && observations.counter.is_short() {
            let message = format!(
                "The stamps wrap every {wrap_ms:.0} ms and the rounds have no times, so the wraps between rounds cannot be counted. Print all 40 bits, or give each round a time."
            );
            findings.add(WarningCode::BadStamps, Action::MendFirmware, &[], message);
        } else if observations.has_late_times
            && observations.links.iter().any(|link| link.is_two_way())
        {
            let message = format!(
                "The logger's times are late, or otherwise off, by more than half of a wrap of {wrap_ms:.0} ms, so the wraps were counted from the stamps alone. Take each time as the line arrives, or print all 40 bits."
            );
            findings.add(WarningCode::LateTimes, Action::MendFirmware, &[], message);
        } else if is_unfit
            && observations
                .nodes
                .iter()
                .all(|node| node.stamp_fault.is_none())
        {
            let (code, message) = if observations.has_bare_sends {
                (WarningCode::BadStamps, "Many receptions fit no steady clock, and many tx stamps end in 9 zero bits. So the tx of a delayed send lacks the antenna delay. Add that in the firmware.".into())
            } else if observations.counter.is_short() {
                (
                    WarningCode::PoorFit,
                    format!(
                        "Many receptions fit no steady clock. The stamps wrap every {wrap_ms:.0} ms, so check that the logger's times are not late. Then check counter_bits and tick_hz."
                    ),
                )
            } else {
                (WarningCode::PoorFit, "Many receptions fit no steady clock. Check counter_bits and tick_hz, and that the stamps are raw ticks.".into())
            };
            findings.add(code, Action::MendFirmware, &[], message);
        }
    }

    fn find_wrong_width(&self, findings: &mut Findings) {
        let seen = self.observations.counter.bits;
        let stated = self.site.network.counter_bits;
        if seen != stated {
            let message = format!(
                "All boards' stamps wrap at {seen} bits, and not at the {stated} of counter_bits. They were read as {seen}-bit, signed or not. Set counter_bits = {seen}."
            );
            findings.add_mistake(WarningCode::CounterWidth, &[], message);
        }
    }

    /// What befell the boards, and was coped with.
    pub(super) fn find_events(&self, findings: &mut Findings) {
        if let Some(nodes) =
            self.nodes_where(|node| self.site.node(node).mobility == Mobility::Detected)
        {
            let message = format!(
                "The ranges of {} keep changing. Whatever moves is tracked, and with mobile = true it is tracked from the first round.",
                self.names(&nodes)
            );
            findings.add(
                WarningCode::UndeclaredMobile,
                Action::DeclareMobile,
                &nodes,
                message,
            );
        }
        let has_restarted = |node: usize| {
            let heard = self.heard(node);
            let sleeps = self.site.is_mobile(node) && heard.restarts >= SLEEPER_RESTARTS;
            self.is_recent(heard.last_restart_s)
                && !self.is_recent(heard.last_duplicate_s)
                && !sleeps
                && heard.stamp_fault.is_none()
        };
        if let Some(nodes) = self.nodes_where(has_restarted) {
            let message = format!(
                "The counter of {} jumped, as after a restart, and was picked up again. If it recurs, check the power supply.",
                self.names(&nodes)
            );
            findings.add(
                WarningCode::NodeRestarted,
                Action::CheckBoards,
                &nodes,
                message,
            );
        }
        if let Some(nodes) = self.nodes_where(|node| {
            self.is_recent(self.heard(node).last_move_s) && self.heard(node).stamp_fault.is_none()
        }) {
            let message = format!(
                "Most ranges of {} changed together, as when a board is moved or covered, and were measured anew. Set mobile = true for a board that is meant to move.",
                self.names(&nodes)
            );
            findings.add(WarningCode::NodeMoved, Action::CheckBoards, &nodes, message);
        }
    }
}
