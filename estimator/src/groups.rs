//! Connected components, by union-find.

#[derive(Clone, Debug, Default)]
pub(crate) struct Groups {
    parent: Vec<usize>,
    size: Vec<usize>,
}

impl Groups {
    pub fn new(members: usize) -> Self {
        let mut groups = Self::default();
        groups.grow(members);
        groups
    }

    pub fn grow(&mut self, members: usize) {
        self.parent.extend(self.parent.len()..members);
        self.size.resize(self.parent.len(), 1);
    }

    /// The member that stands for the group.
    pub fn root(&self, mut member: usize) -> usize {
        while self.parent[member] != member {
            member = self.parent[member];
        }
        member
    }

    pub fn size(&self, member: usize) -> usize {
        self.size[self.root(member)]
    }

    /// Returns whether the two were apart.
    pub fn join(&mut self, a: usize, b: usize) -> bool {
        let (a, b) = (self.root(a), self.root(b));
        let (large, small) = if self.size[a] >= self.size[b] {
            (a, b)
        } else {
            (b, a)
        };
        if a != b {
            self.parent[small] = large;
            self.size[large] += self.size[small];
        }
        a != b
    }
}
