//! A short string for each device, packed into one allocation.

use std::ops::Range;

pub struct PackedStrings {
    packed: String,
    spans: Vec<Range<u32>>,
    devices: usize,
}

impl PackedStrings {
    pub fn new(devices: u32) -> Self {
        Self { packed: String::new(), spans: Vec::new(), devices: devices as usize }
    }

    pub fn get(&self, index: u32) -> Option<&str> {
        let span = self.spans.get(index as usize).filter(|span| !span.is_empty())?;
        Some(&self.packed[span.start as usize..span.end as usize])
    }

    pub fn set(&mut self, index: u32, text: &str) {
        if self.spans.is_empty() {
            // A server's tokens are all of one length, so the first tells how much room all need.
            self.packed.reserve_exact(self.devices * text.len());
            self.spans.resize(self.devices, 0..0);
        }
        let span = &mut self.spans[index as usize];
        if span.len() == text.len() {
            self.packed.replace_range(span.start as usize..span.end as usize, text);
        } else {
            *span = self.packed.len() as u32..(self.packed.len() + text.len()) as u32;
            self.packed.push_str(text);
        }
    }
}
