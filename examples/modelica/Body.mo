model Body "A rigid satellite over a point-mass Earth, under a constant drag and torque"
  parameter Real start_position[3](each unit = "m");
  parameter Real start_velocity[3](each unit = "m/s");
  parameter Real start_attitude[4] "GCRS from body, scalar first";
  parameter Real start_rate[3](each unit = "rad/s");
  parameter Real true_mass(unit = "kg");
  parameter Real true_inertia[9](each unit = "kg.m2");
  parameter Real disturbingForce[3](each unit = "N") = {-8e-4, 5e-5, 0};
  parameter Real disturbingTorque[3](each unit = "N.m") = {2e-5, 1e-4, -3e-5};
  constant Real GM(unit = "m3/s2") = 3.986004415e14;

  input Real force[3](each unit = "N");
  input Real torque[3](each unit = "N.m");
  output Real true_position[3](start = start_position, each fixed = true);
  output Real true_velocity[3](start = start_velocity, each fixed = true);
  output Real true_attitude[4](start = start_attitude, each fixed = true);
  output Real true_rate[3](start = start_rate, each fixed = true, each nominal = 1e-3);
  output Real true_acceleration[3](each start = 0, each fixed = true);
  output Real true_angular_acceleration[3](each start = 0, each fixed = true);
protected
  parameter Real inertia[3, 3] = {true_inertia[1:3], true_inertia[4:6], true_inertia[7:9]};
  Real linear[3] = (force + disturbingForce)/true_mass;
  Real angular[3];
  Real scalar = true_attitude[1];
  Real axis[3] = true_attitude[2:4];
equation
  der(true_position) = true_velocity;
  der(true_velocity) = -GM*true_position/(true_position*true_position)^1.5
    + linear + 2*cross(axis, scalar*linear + cross(axis, linear));
  der(true_attitude) = cat(1, {-axis*true_rate}, scalar*true_rate + cross(axis, true_rate))/2;
  inertia*angular = torque + disturbingTorque - cross(true_rate, inertia*true_rate);
  der(true_rate) = angular;
  // The loads are held over a tick, so the value in its middle is the mean.
  when sample(0.05, 0.1) then
    true_acceleration = pre(linear);
    true_angular_acceleration = pre(angular);
  end when;
end Body;
