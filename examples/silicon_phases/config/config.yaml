# Silicon's transition from diamond to beta-tin. Run the target `phases`.
defaults: 2  # as the manual's figures were made
pressure_gpa: [0, 30]
stress_error_gpa: 1.4
seed: 1
