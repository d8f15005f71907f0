//! What a device's timer remembers between firings.

const MAY_SLEEP: u8 = 1;
const OWES_PONG: u8 = 2;
const FLAGS: u8 = MAY_SLEEP | OWES_PONG;
const PERIOD_SHIFT: u32 = FLAGS.count_ones();

/// One byte: two flags, and above them the low bits of the *touch period* in which the store last heard that the
/// device is connected.
#[derive(Clone, Copy)]
pub struct TimerState(u8);

impl TimerState {
    pub fn new(touch_period: u64) -> Self {
        Self((touch_period as u8) << PERIOD_SHIFT)
    }

    /// Whether the device has a wake-up address in a known network.
    pub fn may_sleep(self) -> bool {
        self.0 & MAY_SLEEP != 0
    }

    pub fn set_may_sleep(&mut self, may_sleep: bool) {
        self.set(MAY_SLEEP, may_sleep);
    }

    /// Whether the device has been pinged after a silence, and has sent nothing since.
    pub fn owes_pong(self) -> bool {
        self.0 & OWES_PONG != 0
    }

    pub fn set_owes_pong(&mut self, owes_pong: bool) {
        self.set(OWES_PONG, owes_pong);
    }

    fn set(&mut self, flag: u8, is_set: bool) {
        self.0 = if is_set { self.0 | flag } else { self.0 & !flag };
    }

    /// Records the current touch period. Returns true if that is a new one, so that a touch is due.
    pub fn enter_period(&mut self, touch_period: u64) -> bool {
        let updated = Self::new(touch_period).0 | self.0 & FLAGS;
        std::mem::replace(&mut self.0, updated) != updated
    }

    /// Goes back one period, so that the next timer sends a touch.
    pub fn make_touch_due(&mut self) {
        self.0 = self.0.wrapping_sub(1 << PERIOD_SHIFT);
    }
}
