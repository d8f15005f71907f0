//! Parses and evaluates the `condition` that filters a list of monitors, such as
//! `monTopic like 'Data%' and (monId > 7 or monStatus = 'ACTIVE')`.

use std::cmp::Ordering::{self, Equal, Greater, Less};

use super::Properties;

/// These bound the work for each monitor, which for a pattern grows with its length times the text's.
const COMPARISONS_MAX: usize = 64;
const PATTERN_BYTES_MAX: usize = 256;
const DEPTH_MAX: usize = 16;

/// Each operator with the orderings that satisfy it. `<=` must be tried before `<`, and so on.
const OPERATORS: [(&str, &[Ordering]); 7] = [
    ("<=", &[Less, Equal]),
    (">=", &[Greater, Equal]),
    ("<>", &[Less, Greater]),
    ("!=", &[Less, Greater]),
    ("=", &[Equal]),
    ("<", &[Less]),
    (">", &[Greater]),
];

#[derive(Debug, thiserror::Error)]
pub enum ConditionError {
    #[error("join comparisons with `and` or `or`")]
    TrailingText,
    #[error("use at most {COMPARISONS_MAX} comparisons, in {DEPTH_MAX} levels of parentheses")]
    TooComplex,
    #[error("a parenthesis is not closed")]
    Unclosed,
    #[error("{0:?} is not a field that can be read")]
    UnknownField(String),
    #[error("use at most {PATTERN_BYTES_MAX} bytes of patterns")]
    PatternsTooLong,
    #[error("follow {field} with =, <, > or like")]
    NoOperator { field: &'static str },
    #[error("put each value between single quotes")]
    NoValue,
}

#[derive(Debug)]
pub enum Condition {
    Any(Vec<Self>),
    All(Vec<Self>),
    Compare { field: &'static str, orderings: &'static [Ordering], value: String },
    Like { field: &'static str, pattern: String },
}

impl Condition {
    /// Empty text gives a condition that every monitor meets.
    pub fn parse(text: &str) -> Result<Self, ConditionError> {
        let mut parser = Parser { rest: text.trim(), comparisons: 0, pattern_bytes: 0 };
        let condition = if parser.rest.is_empty() { Self::All(Vec::new()) } else { parser.any(0)? };
        if parser.rest.is_empty() { Ok(condition) } else { Err(ConditionError::TrailingText) }
    }

    /// Whole numbers are compared as numbers. A field with no value meets no comparison.
    pub fn holds(&self, properties: &Properties) -> bool {
        match self {
            Self::Any(parts) => parts.iter().any(|part| part.holds(properties)),
            Self::All(parts) => parts.iter().all(|part| part.holds(properties)),
            Self::Compare { field, orderings, value } => properties.get(field).is_some_and(|found| {
                orderings.contains(&match (found.parse::<i128>(), value.parse::<i128>()) {
                    (Ok(found), Ok(value)) => found.cmp(&value),
                    _ => found.cmp(value),
                })
            }),
            Self::Like { field, pattern } => {
                properties.get(field).is_some_and(|found| is_like(found, pattern))
            }
        }
    }
}

/// SQL's `like`: `%` stands for any text, and `_` for any character.
fn is_like(text: &str, pattern: &str) -> bool {
    // For each prefix of the text, whether the pattern so far matches it.
    let text: Vec<char> = text.chars().collect();
    let mut matches: Vec<bool> = (0..=text.len()).map(|length| length == 0).collect();
    for wanted in pattern.chars() {
        let mut shorter = matches[0];
        matches[0] &= wanted == '%';
        for (index, found) in text.iter().enumerate() {
            let before = matches[index + 1];
            matches[index + 1] = if wanted == '%' {
                before || matches[index]
            } else {
                shorter && (wanted == '_' || wanted == *found)
            };
            shorter = before;
        }
    }
    matches[text.len()]
}

struct Parser<'a> {
    /// The text that is still to be parsed. It never starts with a space.
    rest: &'a str,
    comparisons: usize,
    pattern_bytes: usize,
}

impl<'a> Parser<'a> {
    /// Parses terms that are joined by `and` and `or`, of which `and` binds more tightly.
    fn any(&mut self, depth: usize) -> Result<Condition, ConditionError> {
        let all = |parser: &mut Self| parser.joined("and", |parser| parser.term(depth)).map(Condition::All);
        self.joined("or", all).map(Condition::Any)
    }

    fn joined(
        &mut self,
        keyword: &str,
        part: impl Fn(&mut Self) -> Result<Condition, ConditionError>,
    ) -> Result<Vec<Condition>, ConditionError> {
        let mut parts = vec![part(self)?];
        while self.word().eq_ignore_ascii_case(keyword) {
            self.take(self.word());
            parts.push(part(self)?);
        }
        Ok(parts)
    }

    fn term(&mut self, depth: usize) -> Result<Condition, ConditionError> {
        if depth > DEPTH_MAX || self.comparisons == COMPARISONS_MAX {
            return Err(ConditionError::TooComplex);
        }
        if self.take("(") {
            let inside = self.any(depth + 1)?;
            return if self.take(")") { Ok(inside) } else { Err(ConditionError::Unclosed) };
        }
        let name = self.word();
        let field = Properties::names()
            .find(|known| *known == name)
            .ok_or_else(|| ConditionError::UnknownField(name.into()))?;
        self.take(name);
        self.comparisons += 1;
        if self.word().eq_ignore_ascii_case("like") {
            self.take(self.word());
            let pattern = self.value()?;
            self.pattern_bytes += pattern.len();
            if self.pattern_bytes > PATTERN_BYTES_MAX {
                return Err(ConditionError::PatternsTooLong);
            }
            return Ok(Condition::Like { field, pattern });
        }
        let operator = OPERATORS.into_iter().find(|(operator, _)| self.take(operator));
        let (_, orderings) = operator.ok_or(ConditionError::NoOperator { field })?;
        Ok(Condition::Compare { field, orderings, value: self.value()? })
    }

    /// Parses a word, or text in single quotes. Inside the quotes, two single quotes stand for one.
    fn value(&mut self) -> Result<String, ConditionError> {
        let (word, mut pieces) = (self.word(), Vec::new());
        while let Some((piece, rest)) = self.rest.strip_prefix('\'').and_then(|rest| rest.split_once('\'')) {
            pieces.push(piece);
            self.rest = rest;
        }
        if pieces.is_empty() && word.is_empty() {
            return Err(ConditionError::NoValue);
        }
        self.take(word);
        Ok(pieces.join("'") + word)
    }

    /// The next word, which is not consumed.
    fn word(&self) -> &'a str {
        self.rest.split(|character: char| !character.is_ascii_alphanumeric()).next().unwrap_or_default()
    }

    /// Consumes `start` and the spaces after it. Returns whether the text started with it.
    fn take(&mut self, start: &str) -> bool {
        let Some(rest) = self.rest.strip_prefix(start) else { return false };
        self.rest = rest.trim_start();
        true
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn holds(condition: &str) -> bool {
        let properties = Properties(vec![
            ("monId", "10".into()),
            ("monTopic", "A,B".into()),
            ("monDescription", "it's é".into()),
        ]);
        Condition::parse(condition).unwrap().holds(&properties)
    }

    #[test]
    fn comparisons_and_their_joins() {
        for condition in [
            "",
            "monTopic='A,B'",
            "monId>'9' AND monId <= 10 and monTopic<'B'",
            "monDescription = 'it''s é' and monDescription like'%''s _'",
            "monId=10 or monId=1 and monId=2",
        ] {
            assert!(holds(condition), "{condition}");
        }
        for condition in
            ["monTopic='A'", "monId<'9'", "monId!=10", "(monId=10 or monId=1) and monId=2", "monLastSent<'3'"]
        {
            assert!(!holds(condition), "{condition}");
        }
    }

    #[test]
    fn mistakes_and_excess_are_refused() {
        let excess = [
            "(".repeat(10_000),
            ["monId=1"; 65].join(" or "),
            format!("monTopic like '{}'", "%".repeat(257)),
        ];
        let mistakes = [
            "monTransportToken like 'a%'",
            "monId",
            "monId=",
            "monId='1",
            "(monId=1",
            "monId=1 monId=2",
            "monId=1 or",
        ];
        for condition in excess.iter().map(String::as_str).chain(mistakes) {
            assert!(Condition::parse(condition).is_err(), "{condition}");
        }
    }

    fn model(text: &[char], pattern: &[char]) -> bool {
        match pattern {
            [] => text.is_empty(),
            ['%', rest @ ..] => (0..=text.len()).any(|skipped| model(&text[skipped..], rest)),
            [wanted, rest @ ..] => {
                text.first().is_some_and(|found| [*found, '_'].contains(wanted)) && model(&text[1..], rest)
            }
        }
    }

    proptest! {
        #[test]
        fn like_agrees_with_a_plain_model(text in "[aé]{0,6}", pattern in "[aé%_]{0,6}") {
            let [characters, wanted] = [&text, &pattern].map(|text| text.chars().collect::<Vec<_>>());
            prop_assert_eq!(is_like(&text, &pattern), model(&characters, &wanted));
        }

        #[test]
        fn any_text_is_read_or_refused_in_one_line(text in r"(monId|like|and|or|[()'=<>1é \n]){0,12}") {
            prop_assert!(!Condition::parse(&text).is_err_and(|error| error.to_string().contains('\n')));
        }
    }
}
