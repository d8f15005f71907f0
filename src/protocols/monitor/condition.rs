//! A list's `condition`, such as `monTopic like 'Data%' and (monId > 7 or monStatus = 'ACTIVE')`.

use std::cmp::Ordering::{self, Equal, Greater, Less};

use super::Row;

/// These bound the work for each monitor, which for a pattern grows with its length times the text's.
const COMPARISONS_MAX: usize = 64;
const PATTERN_BYTES_MAX: usize = 256;
const DEPTH_MAX: usize = 16;

/// Each sign comes before any that it starts with.
const SIGNS: [(&str, &[Ordering]); 7] = [
    ("<=", &[Less, Equal]),
    (">=", &[Greater, Equal]),
    ("<>", &[Less, Greater]),
    ("!=", &[Less, Greater]),
    ("=", &[Equal]),
    ("<", &[Less]),
    (">", &[Greater]),
];

#[derive(Debug)]
pub enum Condition {
    Any(Vec<Self>),
    All(Vec<Self>),
    Compare { field: &'static str, orders: &'static [Ordering], value: String },
    Like { field: &'static str, pattern: String },
}

impl Condition {
    /// Empty text holds for every monitor.
    pub fn parse(text: &str) -> Result<Self, String> {
        let mut parser = Parser { rest: text.trim(), comparisons: 0, pattern_bytes: 0 };
        let condition = if parser.rest.is_empty() { Self::All(Vec::new()) } else { parser.any(0)? };
        if parser.rest.is_empty() { Ok(condition) } else { Err("join comparisons with `and` or `or`".into()) }
    }

    /// Whole numbers are compared as numbers. A field with no value meets no comparison.
    pub fn holds(&self, row: &Row) -> bool {
        match self {
            Self::Any(parts) => parts.iter().any(|part| part.holds(row)),
            Self::All(parts) => parts.iter().all(|part| part.holds(row)),
            Self::Compare { field, orders, value } => row.get(field).is_some_and(|found| {
                orders.contains(&match (found.parse::<i128>(), value.parse::<i128>()) {
                    (Ok(found), Ok(value)) => found.cmp(&value),
                    _ => found.cmp(value),
                })
            }),
            Self::Like { field, pattern } => row.get(field).is_some_and(|found| is_like(found, pattern)),
        }
    }
}

/// `%` stands for any text, and `_` for any character.
fn is_like(text: &str, pattern: &str) -> bool {
    // For each start of the text, whether the pattern so far matches it.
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
    /// It never starts with a space.
    rest: &'a str,
    comparisons: usize,
    pattern_bytes: usize,
}

impl<'a> Parser<'a> {
    fn any(&mut self, depth: usize) -> Result<Condition, String> {
        let all = |parser: &mut Self| parser.joined("and", |parser| parser.term(depth)).map(Condition::All);
        self.joined("or", all).map(Condition::Any)
    }

    fn joined(
        &mut self,
        keyword: &str,
        part: impl Fn(&mut Self) -> Result<Condition, String>,
    ) -> Result<Vec<Condition>, String> {
        let mut parts = vec![part(self)?];
        while self.word().eq_ignore_ascii_case(keyword) {
            self.take(self.word());
            parts.push(part(self)?);
        }
        Ok(parts)
    }

    fn term(&mut self, depth: usize) -> Result<Condition, String> {
        if depth > DEPTH_MAX || self.comparisons == COMPARISONS_MAX {
            return Err(format!(
                "use at most {COMPARISONS_MAX} comparisons, in {DEPTH_MAX} levels of parentheses"
            ));
        }
        if self.take("(") {
            let inside = self.any(depth + 1)?;
            return if self.take(")") { Ok(inside) } else { Err("a parenthesis is not closed".into()) };
        }
        let name = self.word();
        let field = Row::names()
            .find(|known| *known == name)
            .ok_or_else(|| format!("{name:?} is not a field that can be read"))?;
        self.take(name);
        self.comparisons += 1;
        if self.word().eq_ignore_ascii_case("like") {
            self.take(self.word());
            let pattern = self.value()?;
            self.pattern_bytes += pattern.len();
            let too_long = || format!("use at most {PATTERN_BYTES_MAX} bytes of patterns");
            return (self.pattern_bytes <= PATTERN_BYTES_MAX)
                .then_some(Condition::Like { field, pattern })
                .ok_or_else(too_long);
        }
        let sign = SIGNS.into_iter().find(|(sign, _)| self.take(sign));
        let (_, orders) = sign.ok_or_else(|| format!("follow {field} with =, <, > or like"))?;
        Ok(Condition::Compare { field, orders, value: self.value()? })
    }

    /// A word, or text in single quotes, where two of those stand for one.
    fn value(&mut self) -> Result<String, String> {
        let (word, mut pieces) = (self.word(), Vec::new());
        while let Some((piece, rest)) = self.rest.strip_prefix('\'').and_then(|rest| rest.split_once('\'')) {
            pieces.push(piece);
            self.rest = rest;
        }
        if pieces.is_empty() && word.is_empty() {
            return Err("put each value between single quotes".into());
        }
        self.take(word);
        Ok(pieces.join("'") + word)
    }

    fn word(&self) -> &'a str {
        self.rest.split(|character: char| !character.is_ascii_alphanumeric()).next().unwrap_or_default()
    }

    fn take(&mut self, start: &str) -> bool {
        self.rest.strip_prefix(start).map(|rest| self.rest = rest.trim_start()).is_some()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn holds(condition: &str) -> bool {
        let row = Row(vec![
            ("monId", "10".into()),
            ("monTopic", "A,B".into()),
            ("monDescription", "it's é".into()),
        ]);
        Condition::parse(condition).unwrap().holds(&row)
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
            prop_assert!(!Condition::parse(&text).is_err_and(|error| error.contains('\n')));
        }
    }
}
