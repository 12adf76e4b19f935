//! Finds the frames in one port's bytes, and recognises their format by listening.

use super::{
    Format, Found, Frame, Framer,
    advice::{Advice, Certainty},
};

struct Candidate {
    format: Format,
    framer: Box<dyn Framer>,
    found: Found,
}

/// Runs every format's framer until one finds a frame. Each checks enough structure that junk or
/// another format does not pass for it.
pub(crate) struct PortReader {
    stated: Option<Format>,
    /// One is left once the format is known.
    candidates: Vec<Candidate>,
    /// A format that fits when the stated one does not.
    rival: Option<Format>,
}

impl PortReader {
    pub fn new(stated: Option<Format>) -> Self {
        let candidate = |format: Format| Candidate {
            format,
            framer: format.framer(),
            found: Found::default(),
        };
        Self {
            stated,
            candidates: Format::ALL.map(candidate).into(),
            rival: None,
        }
    }

    pub fn push(&mut self, bytes: &[u8]) -> Vec<Frame> {
        for &byte in bytes {
            for candidate in &mut self.candidates {
                candidate.framer.push(byte, &mut candidate.found);
            }
            self.recognise();
        }
        self.take_frames()
    }

    pub fn finish(&mut self) -> Vec<Frame> {
        for candidate in &mut self.candidates {
            candidate.framer.finish(&mut candidate.found);
        }
        self.recognise();
        self.take_frames()
    }

    pub fn format(&self) -> Option<Format> {
        self.recognised().or(self.stated)
    }

    pub fn bad_frames(&self) -> u64 {
        self.candidates[self.likeliest()].found.bad_frames
    }

    /// Where and why the first few bad frames were bad.
    pub fn complaints(&self) -> &[String] {
        &self.candidates[self.likeliest()].found.complaints
    }

    /// Where and why the bytes are no frames, even if none of them is damaged.
    pub fn first_complaint(&self) -> Option<String> {
        let all = || self.candidates.iter().map(|candidate| &candidate.found);
        let damaged = all().find_map(|found| found.first_damaged.as_ref());
        let other = all().find_map(|found| found.first_other.as_ref());
        let own = self.complaints().first();
        match self.stated {
            Some(_) => own.or(other),
            None => damaged.or(other).or(own),
        }
        .cloned()
    }

    /// Why the board gives nothing of use, if the bytes show it.
    pub fn advice(&self) -> Option<String> {
        self.firm_advice()
            .or_else(|| Some(self.sign()?.text.into()))
    }

    /// The same, but only if waiting will not mend it.
    pub fn firm_advice(&self) -> Option<String> {
        if self.recognised().is_some() {
            return self.warning().map(String::from);
        }
        if let Some((stated, rival)) = self.stated.zip(self.rival) {
            return Some(format!(
                "this is the `{rival}` format, not `{stated}`: change --format or leave it out"
            ));
        }
        let sign = self.sign().filter(|sign| sign.certainty == Certainty::Firm);
        sign.map(|sign| sign.text.into())
    }

    /// Why the frames that come are of no use.
    pub fn warning(&self) -> Option<&'static str> {
        self.recognised().and(self.candidates[0].found.warning)
    }

    /// Whether the bytes show which board this is, and so that the speed is right.
    pub fn knows_the_board(&self) -> bool {
        self.recognised().or(self.rival).is_some() || self.sign().is_some()
    }

    /// Whether they show a board of another format than the stated one.
    pub fn is_another_board(&self) -> bool {
        let is_foreign = self.sign().is_some_and(|sign| sign.format != self.stated);
        self.recognised().is_none() && (self.rival.is_some() || is_foreign)
    }

    fn sign(&self) -> Option<Advice> {
        let mut signs = self.candidates.iter().filter_map(|c| c.found.advice);
        signs.next().filter(|_| self.recognised().is_none())
    }

    fn recognised(&self) -> Option<Format> {
        (self.candidates.len() == 1).then(|| self.candidates[0].format)
    }

    fn likeliest(&self) -> usize {
        // Stock formats pass over most text, so few bad frames say nothing for them.
        let rank = |c: &Candidate| {
            let has_no_view = c.found.bad_frames == 0 && c.found.first_other.is_some();
            (
                Some(c.format) != self.stated,
                has_no_view || c.format == Format::Linktrack,
                c.found.bad_frames,
            )
        };
        (0..self.candidates.len())
            .min_by_key(|&index| rank(&self.candidates[index]))
            .unwrap_or(0)
    }

    fn recognise(&mut self) {
        if self.recognised().is_some() {
            return;
        }
        let mut winner = None;
        for candidate in &mut self.candidates {
            if candidate.found.frames.is_empty() {
                continue;
            }
            if self.stated.is_none_or(|stated| stated == candidate.format) {
                winner = winner.or(Some(candidate.format));
            } else {
                self.rival = Some(candidate.format);
                candidate.found.frames.clear();
            }
        }
        if let Some(format) = winner {
            self.candidates.retain(|c| c.format == format);
        }
    }

    fn take_frames(&mut self) -> Vec<Frame> {
        std::mem::take(&mut self.candidates[0].found.frames)
    }
}
