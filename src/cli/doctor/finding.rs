//! One line of the doctor's report: what the host has, what is needed, and what to do about it.

#[derive(Debug)]
pub struct Finding {
    pub name: &'static str,
    pub current: Value,
    pub needed: Value,
    pub verdict: Verdict,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Value {
    Count(usize),
    Bytes(usize),
    Word(&'static str),
}

#[derive(Debug, PartialEq)]
pub enum Verdict {
    Fine,
    /// Worth knowing, though the connections fit.
    Note(String),
    /// In the way, until this fix is applied.
    Short(String),
}

impl Finding {
    pub fn at_least(
        name: &'static str,
        unit: fn(usize) -> Value,
        current: Option<usize>,
        needed: usize,
        fix: impl Into<String>,
    ) -> Self {
        let verdict = match current {
            Some(current) if current >= needed => Verdict::Fine,
            Some(_) => Verdict::Short(fix.into()),
            None => Verdict::Note("it cannot be read from here; in a container, check it on the host".into()),
        };
        Self { name, current: current.map_or(Value::Word("unknown"), unit), needed: unit(needed), verdict }
    }

    pub fn sysctl(key: &'static str, current: Option<usize>, needed: usize) -> Self {
        Self::at_least(key, Value::Count, current, needed, format!("sysctl -w {key}={needed}"))
    }

    /// Makes a shortfall a mere note, unless it `matters`.
    pub fn obstacle_if(mut self, matters: bool) -> Self {
        if let (Verdict::Short(fix), false) = (&mut self.verdict, matters) {
            self.verdict = Verdict::Note(std::mem::take(fix));
        }
        self
    }

    pub fn is_obstacle(&self) -> bool {
        matches!(self.verdict, Verdict::Short(_))
    }
}
