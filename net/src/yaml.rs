//! The only user of `serde_yaml`, which is archived upstream and so has to stay easy to replace.

use std::path::Path;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::files::FileError;
use crate::text;

/// A document does not fit its type. The message names the field, what was expected, and the line.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Error(String);

/// The value of one YAML document.
pub fn parse<T: DeserializeOwned>(text: &str) -> Result<T, Error> {
    serde_yaml::from_str(text).map_err(|error| Error(error.to_string()))
}

/// The value in a file, read with [`text::read`].
pub fn read<T: DeserializeOwned>(path: impl AsRef<Path>) -> Result<T, FileError> {
    parse(&text::read(&path)?).map_err(|cause| FileError::invalid(path.as_ref(), cause))
}

/// A value as one YAML document.
pub fn render<T: Serialize>(value: &T) -> Result<String, Error> {
    serde_yaml::to_string(value).map_err(|error| Error(error.to_string()))
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[derive(Debug, serde::Deserialize, PartialEq)]
    #[serde(deny_unknown_fields)]
    struct Cluster {
        replicas: u8,
    }

    #[test]
    fn errors_name_the_field() {
        let parse = |text: &str| parse::<BTreeMap<String, Cluster>>(text).map_err(|error| error.to_string());
        assert_eq!(parse("eu: {replicas: 4}").unwrap()["eu"], Cluster { replicas: 4 });
        assert!(parse("eu: {replicas: many}").unwrap_err().starts_with("eu.replicas: invalid type"));
        assert!(parse("eu: {replica: 4}").unwrap_err().starts_with("eu: unknown field `replica`"));
    }
}
