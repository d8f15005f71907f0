// SHIM: for callers that still take errors as text.

use super::control::ControlError;
use super::error::{ServerError, TakeOverError};
use super::preflight::PreflightError;
use crate::config::Settings;
use crate::links::wakeup::ProxySetupError;

macro_rules! to_text {
    ($($error:ty),*) => {$(
        impl From<$error> for String {
            fn from(error: $error) -> Self {
                error.to_string()
            }
        }
    )*};
}
to_text!(ServerError, TakeOverError, PreflightError, ControlError);

macro_rules! from_text {
    ($($error:ty),*) => {$(
        impl From<String> for $error {
            fn from(text: String) -> Self {
                Self::Text(text)
            }
        }
    )*};
}
from_text!(ServerError, PreflightError, ProxySetupError);

pub fn out_of_resources(error: std::io::Error) -> String {
    ServerError::OutOfResources(error).into()
}

pub fn check_host(settings: &Settings) -> Result<(), String> {
    Ok(super::shards::check_host(settings)?)
}
