//! Finds the setting that an unknown key was meant to be.

use super::schema::Schema;

const SUGGESTIONS_MAX: usize = 3;

/// What other servers call `listen`.
const LISTEN: [&str; 5] = ["port", "host", "bind", "address", "addr"];

/// The keys that `key` most likely stands for, if any: one with nearly its spelling, or its name in another table.
pub fn suggest(schema: &Schema, key: &str) -> Vec<String> {
    let listen =
        LISTEN.iter().find_map(|word| key.strip_suffix(word)).map(|table| table.to_owned() + "listen");
    if let Some(listen) = listen.filter(|listen| schema.find(listen).is_some()) {
        return vec![listen];
    }
    let index = key.find('[').zip(key.find(']')).and_then(|(open, close)| key.get(open..=close));
    // Case and separators are the commonest typos, as in ROUSE_TLS_CERT.
    let plain = |key: &str| key.to_lowercase().replace(index.unwrap_or("[0]"), "").replace(['.', '-'], "_");
    let name = |key: &str| plain(key.rsplit('.').next().unwrap_or(key));
    let typos_max = (name(key).len() / 3).clamp(1, 3);
    // A lower rank is a better match.
    let rank = |known: &str| {
        let whole = strsim::osa_distance(&plain(key), &plain(known));
        let by_name = strsim::osa_distance(&name(key), &name(known));
        // One key may be a prefix of the other, as `cert` is of `certificate`.
        let (own, other) = (plain(key), plain(known));
        let is_longer_or_shorter = own.starts_with(&other) || other.starts_with(&own);
        let table = |key: &str| key.rsplit_once('.').map(|(table, _)| plain(table));
        [
            (whole <= typos_max).then_some(2 * whole),
            (by_name <= typos_max).then_some(2 * by_name + 1),
            (is_longer_or_shorter && table(key) == table(known)).then_some(4),
        ]
        .into_iter()
        .flatten()
        .min()
    };
    let known = schema.keys().into_iter().map(|known| known.replace("[0]", index.unwrap_or("[0]")));
    let ranked: Vec<_> = known
        .filter(|known| schema.find(known).is_some())
        .filter_map(|known| Some((rank(&known)?, known)))
        .collect();
    let best = ranked.iter().map(|(rank, _)| *rank).min();
    let likeliest = ranked.into_iter().filter(|(rank, _)| Some(*rank) == best);
    likeliest.map(|(_, known)| known).take(SUGGESTIONS_MAX).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Settings;
    use crate::config::schema::Table;

    #[test]
    fn a_typo_finds_its_setting() {
        for (key, meant) in [
            ("lisen", "listen"),
            ("limts", "limits"),
            ("limits.tll", "limits.ttl"),
            ("Data-Dir", "data_dir"),
            ("tls_cert", "tls.cert"),
            ("tls.certificate", "tls.cert"),
            ("tls.public_url", "public_url"),
            ("spread", "drain.spread"),
            ("limits.sprad", "drain.spread"),
            ("gcm.senders[2].apikey", "gcm.senders[2].api_key"),
            ("gcm.senders.id", "gcm.senders[0].id"),
            ("xylophone", ""),
            ("]é[", ""),
        ] {
            assert_eq!(suggest(&Settings::schema(), key).join(" "), meant, "{key}");
        }
    }
}
