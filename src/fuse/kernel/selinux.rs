//! The mount options that give a mount's files their SELinux labels. epsfs only passes them on to
//! the kernel.

use std::collections::BTreeMap;

/// The SELinux contexts of a mount, by the names of their options.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct SecurityContexts(BTreeMap<String, String>);

impl SecurityContexts {
    pub fn is_option(name: &str) -> bool {
        matches!(name, "context" | "fscontext" | "defcontext" | "rootcontext")
    }

    /// Sets the option `name`. The caller has removed any quotes around `context`.
    pub fn set(&mut self, name: &str, context: &str) -> Result<(), String> {
        // A quote or a backslash could end the value early, and turn the rest into other options.
        let is_plain = |it: u8| it.is_ascii_graphic() && !b"\"\\".contains(&it);
        if context.is_empty() || !context.bytes().all(is_plain) {
            return Err(format!(
                "write {name}=USER:ROLE:TYPE:LEVEL, with double quotes around a value that has a \
                 comma"
            ));
        }
        self.0.insert(name.into(), context.into());
        Ok(())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Returns the options as mount(2) takes them, each preceded by a comma.
    pub fn options(&self) -> String {
        let option = |(name, context): (&String, &String)| match context.contains(',') {
            true => format!(",{name}=\"{context}\""),
            false => format!(",{name}={context}"),
        };
        self.0.iter().map(option).collect()
    }
}

/// Whether the kernel is known to run without SELinux. Such a kernel refuses these options.
pub fn is_off() -> bool {
    std::fs::read_to_string("/proc/filesystems").is_ok_and(|kinds| !kinds.contains("selinuxfs"))
}
