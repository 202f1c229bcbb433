"""Running a plan: jobs, the workers that take them, and the episodes and lives that they simulate."""
