# Silicon's transition from diamond to beta-tin. Run the target `phases`.
pressure_gpa: [0, 30]
temperature_k: 300
stress_error_gpa: 1.4
seed: 1
